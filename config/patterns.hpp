#pragma once

#include "config/table.hpp"

namespace troth::config {

/// Reads the `[transactions."PATTERN"]` tables.
[[nodiscard]] std::shared_ptr<NamePatterns> read_patterns(Table& file);

}  // namespace troth::config
