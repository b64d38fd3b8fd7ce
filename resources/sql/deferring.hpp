#pragma once

#include <troth/database.hpp>

namespace troth::sql {

/// What each session's `async_defer` does.
Task<> defer(const Enlistment& enlistment, Statement statement, std::optional<Rows> must_change);

}  // namespace troth::sql
