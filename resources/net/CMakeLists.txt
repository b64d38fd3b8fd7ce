troth_library(net socket.cpp tls.cpp)
target_link_libraries(troth_net PUBLIC troth::core PRIVATE PkgConfig::TROTH_OPENSSL)
