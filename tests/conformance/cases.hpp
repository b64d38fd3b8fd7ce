#pragma once

#include <troth/options.hpp>

#include <filesystem>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace conformance {

struct Failure : std::runtime_error {
  Failure() : runtime_error("thrown by a case") {}
};
struct Declined : Failure {};
struct Outage : Failure {};
struct Overdrawn : Declined {};

[[noreturn]] void throw_named(const std::string& name);
/// The name that cases use, or else the message.
[[nodiscard]] std::string name_of(const std::exception_ptr& error);

struct Script;

struct Step {
  enum class Kind { write, read, call, raise, set_rollback_only, observe, synchronize };

  Kind kind{};
  int number = 0;
  std::string resource{};
  std::string error{};  ///< What to throw, or to veto with.
  std::shared_ptr<Script> callee{};
  bool catches = false;
};

/// One scope of a case.
struct Script {
  troth::Options options;
  std::vector<Step> steps;
};

struct Result {
  std::string error;
  std::vector<int> a;
  std::vector<int> b;
  std::vector<std::string> trace;

  friend bool operator==(const Result&, const Result&) = default;
};

struct Case {
  std::string name;
  Script script;
  Result expected;
};

/// Throws troth::ConfigError, with the line.
[[nodiscard]] std::vector<Case> read_cases(const std::filesystem::path& file);

[[nodiscard]] std::string to_string(const Result& result);
[[nodiscard]] std::string to_string(const std::vector<int>& keys);

}  // namespace conformance
