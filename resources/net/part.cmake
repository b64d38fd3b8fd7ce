list(APPEND troth_clients "PkgConfig::TROTH_OPENSSL|openssl>=1.1.1|OpenSSL=OpenSSL::SSL+OpenSSL::Crypto|libssl-dev")
