troth_library(testing contract.cpp rig.cpp)
target_link_libraries(troth_testing PUBLIC troth::core PRIVATE spdlog::spdlog)
