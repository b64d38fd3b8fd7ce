#pragma once

// How journals store their records. docs/formats.md describes it.

#include <troth/decision.hpp>
#include <troth/notebook.hpp>

#include <string>
#include <string_view>

namespace troth::journal {

[[nodiscard]] std::string encode(const Run& run);
[[nodiscard]] std::string encode(const Decision& decision);
[[nodiscard]] std::string encode(const Intervention& intervention);
[[nodiscard]] std::string encode(const Note& note);

/// Throw ResourceError if the bytes are no such record.
[[nodiscard]] Run decode_run(std::string_view bytes);
[[nodiscard]] Decision decode_decision(std::string_view bytes);
[[nodiscard]] Intervention decode_intervention(std::string_view bytes);
[[nodiscard]] Note decode_note(std::string_view bytes);

}  // namespace troth::journal
