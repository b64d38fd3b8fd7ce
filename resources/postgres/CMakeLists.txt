pkg_check_modules(PQXX REQUIRED IMPORTED_TARGET GLOBAL libpqxx)
pkg_check_modules(PQ REQUIRED IMPORTED_TARGET GLOBAL libpq>=14)
troth_library(postgres
  branch_end.cpp branch_exchange.cpp branch_work.cpp connection.cpp examination.cpp loan.cpp locks.cpp postgres.cpp pqxx_bridge.cpp
  reply.cpp server.cpp sql_text.cpp url.cpp)
target_link_libraries(troth_postgres PUBLIC troth::troth PkgConfig::PQXX PRIVATE PkgConfig::PQ)
