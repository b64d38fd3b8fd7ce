#include <troth/errors.hpp>
#include <troth/options.hpp>
#include <troth/text.hpp>

namespace troth {

void detail::validate(const Options& options) {
  const auto refuse = [&](const std::string& why) {
    throw ConfigError{"the options" + (options.name.empty() ? "" : " of " + quote(options.name)) + " " + why};
  };
  if (options.timeout && *options.timeout <= Duration::zero()) {
    refuse("have a timeout of " + std::to_string(options.timeout->count()) +
           " ms\nhint: make it positive, or leave it out for no limit");
  }
  const Retry& retry = options.retry;
  if (retry.attempts < 1) refuse("have retry.attempts below 1\nhint: 1 means no retry");
  if (retry.first_pause < Duration::zero() || retry.longest_pause < retry.first_pause) {
    refuse("have a retry.first_pause that is negative, or above retry.longest_pause");
  }
  for (const Rule& rule : options.rules) {
    if (rule.type == nullptr && rule.type_name.empty()) refuse("have a rule with no type and no type name");
  }

  const Propagation propagation = options.propagation;
  const bool never_has_one = propagation == Propagation::not_supported || propagation == Propagation::never;
  const bool never_begins =
      never_has_one || propagation == Propagation::supports || propagation == Propagation::mandatory;
  const auto contradiction = [&](const char* option, const char* why) {
    refuse(std::string{"set "} + option + ", but their propagation " + why + "\nhint: remove one of the two");
  };
  if (never_begins && retry.attempts > 1) contradiction("retry", "never begins a transaction");
  if (!never_has_one) return;
  if (options.timeout) contradiction("a timeout", "runs with no transaction");
  if (options.isolation != Isolation::server_default)
    contradiction("an isolation", "runs with no transaction");
  if (!options.rules.empty()) contradiction("rollback rules", "runs with no transaction");
}

}  // namespace troth
