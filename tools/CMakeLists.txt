troth_library(command
  troth/bare_manager.cpp troth/client.cpp troth/command_line.cpp troth/commands.cpp troth/consent.cpp
  troth/doctor.cpp troth/queue_commands.cpp troth/render.cpp troth/terminal.cpp)
if(troth_with_outbox)
  target_sources(troth_command PRIVATE troth/outbox_commands.cpp)
else()
  target_sources(troth_command PRIVATE troth/no_outbox.cpp)
endif()
target_compile_definitions(troth_command PRIVATE TROTH_VERSION="${PROJECT_VERSION}")
target_link_libraries(troth_command PUBLIC troth::config
  PRIVATE troth::storage spdlog::spdlog $<BUILD_INTERFACE:CLI11::CLI11> $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

troth_program(troth troth/main.cpp)
target_link_libraries(troth_program PRIVATE troth::command)

if(troth_with_examples)
  troth_program(bench bench/backlog.cpp bench/consumer.cpp bench/main.cpp bench/relay.cpp bench/workloads.cpp)
  target_link_libraries(bench_program PRIVATE troth::config CLI11::CLI11 fmt::fmt spdlog::spdlog PkgConfig::TROTH_RABBITMQ)
endif()
