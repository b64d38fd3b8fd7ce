troth_part(service AUTO troth::service NEEDS PkgConfig::TROTH_OPENSSL TYPES service)
