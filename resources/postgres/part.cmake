list(APPEND troth_clients "PkgConfig::TROTH_PQXX|libpqxx>=6.4 libpqxx<9|libpqxx=libpqxx::pqxx|libpqxx-dev")
list(APPEND troth_clients "PkgConfig::TROTH_PQ|libpq>=14|PostgreSQL=PostgreSQL::PostgreSQL|libpq-dev")
troth_part(postgres ON troth::postgres NEEDS PkgConfig::TROTH_PQXX PkgConfig::TROTH_PQ TYPES postgres postgresql DIALECT postgres)
