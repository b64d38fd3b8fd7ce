#pragma once

#include <troth/decision.hpp>
#include <troth/report.hpp>

#include <nlohmann/json.hpp>

namespace troth::control {

using Json = nlohmann::ordered_json;

/// What `troth --json` prints, and what its text for people is made from.
[[nodiscard]] Json to_json(const Report& report);
[[nodiscard]] Json to_json(const std::vector<Intervention>& history);

/// Text that is not UTF-8 is mended, and all that is not ASCII is escaped.
[[nodiscard]] std::string dump(const Json& json, int indent = -1);

}  // namespace troth::control
