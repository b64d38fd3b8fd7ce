troth_library(mariadb
  binding.cpp branch.cpp connection.cpp detaching.cpp durable.cpp examination.cpp mariadb.cpp server.cpp sql_text.cpp url.cpp)
target_link_libraries(troth_mariadb PUBLIC troth::troth PRIVATE PkgConfig::TROTH_MARIADB)
troth_settings(mariadb troth_mariadb)
