#include "coordinator/scopes/rules.hpp"

#include "coordinator/scopes/ancestry.hpp"

#include <cxxabi.h>

#include <optional>

namespace troth::detail {
namespace {

const std::type_info* type_of(const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (...) {
    return abi::__cxa_current_exception_type();
  }
}

bool matches(const Rule& rule, const std::type_info& type) {
  if (rule.type != nullptr) return *rule.type == type;
  return ("::" + type_name(type)).ends_with("::" + rule.type_name);
}

}  // namespace

bool rolls_back(const std::vector<Rule>& rules, const std::exception_ptr& error) {
  if (rules.empty() || !error) return true;
  std::optional<int> commits_at;
  for (const Ancestor& ancestor : ancestry(*type_of(error))) {
    if (commits_at && ancestor.distance > *commits_at) break;
    for (const Rule& rule : rules) {
      if (!matches(rule, *ancestor.type)) continue;
      if (rule.rolls_back) return true;
      commits_at = ancestor.distance;
    }
  }
  return !commits_at;
}

}  // namespace troth::detail
