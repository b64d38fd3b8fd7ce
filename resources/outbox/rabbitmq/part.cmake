set(packages "rabbitmq-c=rabbitmq::rabbitmq rabbitmq-c=rabbitmq::rabbitmq-static")
list(APPEND troth_clients "PkgConfig::TROTH_RABBITMQ|librabbitmq|${packages}|librabbitmq-dev")
list(APPEND troth_clients "PkgConfig::TROTH_OPENSSL|openssl>=1.1.1|OpenSSL=OpenSSL::SSL+OpenSSL::Crypto|libssl-dev")
troth_part(rabbitmq AUTO troth::rabbitmq PARTS outbox NEEDS PkgConfig::TROTH_RABBITMQ PkgConfig::TROTH_OPENSSL)
