troth_library(rabbitmq channel.cpp rabbitmq_sink.cpp stream.cpp url.cpp wire.cpp)
target_link_libraries(troth_rabbitmq PUBLIC troth::outbox PRIVATE troth::net PkgConfig::TROTH_RABBITMQ PkgConfig::TROTH_OPENSSL)
troth_settings(rabbitmq troth_rabbitmq)
