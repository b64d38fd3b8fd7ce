#pragma once

#include <troth/report.hpp>

#include <nlohmann/json.hpp>

namespace troth::command {

using Json = nlohmann::ordered_json;

/// What `--json` prints, and what the text for people is made from.
[[nodiscard]] Json to_json(const Report& report);

/// Text that is not UTF-8 is mended, and all that is not ASCII is escaped.
[[nodiscard]] std::string dump(const Json& json, int indent = -1);

}  // namespace troth::command
