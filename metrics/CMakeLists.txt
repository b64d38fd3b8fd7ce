troth_library(prometheus prometheus.cpp)
target_link_libraries(troth_prometheus PUBLIC troth::core PkgConfig::TROTH_PROMETHEUS)
