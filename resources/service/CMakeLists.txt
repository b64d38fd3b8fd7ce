# serve/ adds the other side to this target.
troth_library(service branch.cpp link.cpp service.cpp tally.cpp
  wire/address.cpp wire/channel.cpp wire/client.cpp wire/http.cpp wire/messages.cpp wire/secrets.cpp wire/signing.cpp)
target_link_libraries(troth_service PUBLIC troth::troth PRIVATE troth::net PkgConfig::TROTH_OPENSSL
  $<BUILD_INTERFACE:Boost::headers> $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)
troth_settings(service troth_service)
