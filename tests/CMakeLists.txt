find_package(Catch2 2 REQUIRED)

add_library(test_support STATIC support/main.cpp support/process.cpp support/servers.cpp support/world.cpp)
target_include_directories(test_support PUBLIC ${PROJECT_SOURCE_DIR})
target_compile_definitions(test_support
  PUBLIC CATCH_CONFIG_FAST_COMPILE
  PRIVATE TROTH_SOURCE_DIR="${PROJECT_SOURCE_DIR}" TROTH_BINARY_DIR="${PROJECT_BINARY_DIR}")
target_link_libraries(test_support PUBLIC troth::config troth::asio Catch2::Catch2 PRIVATE PkgConfig::PQ spdlog::spdlog)

file(GLOB test_sources CONFIGURE_DEPENDS */*_test.cpp)
troth_program(tests ${test_sources})
target_link_libraries(tests_program PRIVATE test_support)

# One process for each group, because each starts servers of its own. The last takes all that is left.
set(rest "")
foreach(group kills crash conformance scopes recovery postgres command)
  add_test(NAME ${group} COMMAND tests_program "[${group}]${rest}")
  string(APPEND rest "~[${group}]")
endforeach()
add_test(NAME others COMMAND tests_program "${rest}~[.]")
