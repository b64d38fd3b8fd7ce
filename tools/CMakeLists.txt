find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

troth_program(troth troth/main.cpp troth/report_json.cpp)
target_link_libraries(troth_program PRIVATE troth::config CLI11::CLI11 nlohmann_json::nlohmann_json spdlog::spdlog)
