troth_program(conformance cases.cpp main.cpp player.cpp)
target_link_libraries(conformance_program PRIVATE troth::config troth::asio CLI11::CLI11 nlohmann_json::nlohmann_json)
