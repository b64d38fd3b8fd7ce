list(APPEND troth_clients "PkgConfig::TROTH_PQXX|libpqxx>=6.4 libpqxx<8|libpqxx-dev")
list(APPEND troth_clients "PkgConfig::TROTH_PQ|libpq>=14|libpq-dev")
troth_part(postgres ON troth::postgres NEEDS PkgConfig::TROTH_PQXX PkgConfig::TROTH_PQ TYPES postgres postgresql DIALECT postgres)
