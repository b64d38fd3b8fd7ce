list(APPEND troth_clients "PkgConfig::TROTH_RABBITMQ|librabbitmq|librabbitmq-dev")
troth_part(rabbitmq AUTO troth::rabbitmq PARTS outbox NEEDS PkgConfig::TROTH_RABBITMQ)
