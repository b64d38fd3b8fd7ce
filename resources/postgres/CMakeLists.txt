troth_library(postgres
  branch_end.cpp branch_exchange.cpp branch_work.cpp connection.cpp durable.cpp examination.cpp loan.cpp locks.cpp
  postgres.cpp pqxx_bridge.cpp reply.cpp server.cpp sessions.cpp sql_text.cpp url.cpp)
target_link_libraries(troth_postgres PUBLIC troth::troth PkgConfig::TROTH_PQXX PkgConfig::TROTH_PQ)
