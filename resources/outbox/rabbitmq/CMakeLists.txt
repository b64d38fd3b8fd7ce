troth_library(rabbitmq channel.cpp rabbitmq_sink.cpp socket.cpp url.cpp wire.cpp)
target_link_libraries(troth_rabbitmq PUBLIC troth::outbox PRIVATE PkgConfig::TROTH_RABBITMQ)
troth_settings(rabbitmq troth_rabbitmq)
