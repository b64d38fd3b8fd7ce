set(packages "rabbitmq-c=rabbitmq::rabbitmq rabbitmq-c=rabbitmq::rabbitmq-static")
list(APPEND troth_clients "PkgConfig::TROTH_RABBITMQ|librabbitmq|${packages}|librabbitmq-dev")
troth_part(rabbitmq AUTO troth::rabbitmq PARTS outbox NEEDS PkgConfig::TROTH_RABBITMQ PkgConfig::TROTH_OPENSSL)
