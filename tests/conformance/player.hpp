#pragma once

#include "tests/conformance/cases.hpp"

#include <troth/manager.hpp>

namespace conformance {

enum class Form { blocking, coroutine };

/// Runs the case on resources "a" and "b", in a table `conformance_keys` that it creates and empties.
[[nodiscard]] Result play(troth::Manager& manager, const Script& script, Form form);

void create_tables(troth::Manager& manager);

}  // namespace conformance
