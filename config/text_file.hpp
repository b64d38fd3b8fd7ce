#pragma once

#include <filesystem>
#include <string>

namespace troth::config {

/// The file as UTF-8 with no byte-order mark, also if it was saved as UTF-16. Throws ConfigError.
[[nodiscard]] std::string read_text_file(const std::filesystem::path& file);

}  // namespace troth::config
