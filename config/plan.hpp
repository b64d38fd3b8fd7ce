#pragma once

#include "base/adapter.hpp"

namespace troth::config {

/// A config file that was read and checked. Nothing has been opened yet.
struct Plan {
  struct Resource {
    std::string name;
    ResourceBuilder build;
    std::exception_ptr unknown_type{};  ///< Set in place of `build`.
  };

  ManagerOptions manager;
  std::filesystem::path journal;  ///< Empty if it is shared.
  JournalBuilder shared_journal;
  ServerBuilder server;  ///< Empty if there is no [serve].
  /// The SQL that creates Troth's tables, by the resource that holds them.
  std::map<std::string, std::string> tables;
  /// The same for a barrier or an inbox, which the file does not tell of.
  std::map<std::string, std::string> optional_tables;
  std::map<std::string, std::filesystem::path> queues;  ///< Their folders.
  std::vector<Resource> resources;                      ///< Each comes after those that it builds on.
};

/// Those of this build, and those that it left out.
[[nodiscard]] Adapters adapters();

[[nodiscard]] Plan read_plan(const std::filesystem::path& file, const OpenOptions& options);
[[nodiscard]] std::unique_ptr<Journal> open_journal(const Plan& plan, Access access);
[[nodiscard]] Manager carry_out(const Plan& plan, std::unique_ptr<Journal> journal, Access access);
/// For the troth command. It also has the resources that only the journal knows of.
[[nodiscard]] Manager open_as_a_tool(const Plan& plan, Access access);

}  // namespace troth::config
