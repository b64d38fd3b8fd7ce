list(APPEND troth_clients "PkgConfig::TROTH_MARIADB|libmariadb|libmariadb-dev")
troth_part(mariadb AUTO troth::mariadb NEEDS PkgConfig::TROTH_MARIADB TYPES mariadb mysql DIALECT mariadb)
