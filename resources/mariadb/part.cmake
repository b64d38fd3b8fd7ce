# That package is Conan's. The one of vcpkg does not say where mysql.h is, and its file for pkg-config does.
set(packages "mariadb-connector-c=mariadb-connector-c::mariadb-connector-c")
list(APPEND troth_clients "PkgConfig::TROTH_MARIADB|libmariadb|${packages}|libmariadb-dev")
troth_part(mariadb AUTO troth::mariadb NEEDS PkgConfig::TROTH_MARIADB TYPES mariadb mysql DIALECT mariadb)
