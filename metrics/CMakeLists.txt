pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET GLOBAL prometheus-cpp-core)
troth_library(prometheus prometheus.cpp)
target_link_libraries(troth_prometheus PUBLIC troth::core PkgConfig::PROMETHEUS)
