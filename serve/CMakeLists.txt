target_sources(troth_service PRIVATE peers.cpp port.cpp responder.cpp serve.cpp)
