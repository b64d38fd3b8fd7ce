find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

troth_program(troth troth/main.cpp troth/report_json.cpp)
target_link_libraries(troth_program PRIVATE troth::config CLI11::CLI11 nlohmann_json::nlohmann_json spdlog::spdlog)

if(TROTH_EXAMPLES)
  troth_program(conformance conformance/cases.cpp conformance/main.cpp conformance/player.cpp)
  target_link_libraries(conformance_program PRIVATE troth::config troth::asio CLI11::CLI11 nlohmann_json::nlohmann_json)
endif()
