#pragma once

#include <troth/rules.hpp>

#include <exception>
#include <vector>

namespace troth::detail {

[[nodiscard]] bool rolls_back(const std::vector<Rule>& rules, const std::exception_ptr& error);

}  // namespace troth::detail
