#pragma once

#include <troth/config.hpp>

#include <vector>

namespace troth::config {

/// A config file that was read and checked. Nothing has been opened yet.
struct Plan {
  struct Resource {
    std::string name;
    ResourceBuilder build;
    std::exception_ptr unknown_type{};  ///< Set in place of `build`.
  };

  ManagerOptions manager;
  std::filesystem::path journal;
  std::vector<Resource> resources;
};

[[nodiscard]] Plan read_plan(const std::filesystem::path& file, const OpenOptions& options);
[[nodiscard]] Manager carry_out(const Plan& plan, Access access);

}  // namespace troth::config
