pkg_check_modules(RABBITMQ REQUIRED IMPORTED_TARGET GLOBAL librabbitmq)
troth_library(rabbitmq channel.cpp rabbitmq_sink.cpp)
target_link_libraries(troth_rabbitmq PUBLIC troth::outbox PRIVATE PkgConfig::RABBITMQ)
