#pragma once

#include <troth/config.hpp>

namespace troth {

/// The whole `troth` command, for an application that has resource types of its own. Link troth::command,
/// and return this from `main`. It prints each error, and gives the exit code.
[[nodiscard]] int command_main(int argc, const char* const* argv,
                               const std::map<std::string, ResourceType>& types = {});

}  // namespace troth
