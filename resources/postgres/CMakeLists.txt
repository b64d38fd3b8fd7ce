troth_library(postgres
  agenda.cpp branch_alone.cpp branch_end.cpp branch_exchange.cpp branch_work.cpp connection.cpp dial.cpp durable.cpp
  examination.cpp lexer.cpp loan.cpp locks.cpp plain_sql.cpp pooling.cpp postgres.cpp pqxx_bridge.cpp reply.cpp server.cpp sessions.cpp
  sql_text.cpp statement_cache.cpp sweep.cpp url.cpp vouching.cpp)
target_link_libraries(troth_postgres PUBLIC troth::troth PkgConfig::TROTH_PQXX PkgConfig::TROTH_PQ)
troth_settings(postgres troth_postgres)
