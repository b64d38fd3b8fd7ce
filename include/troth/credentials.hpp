#pragma once

// A login that may change while the process runs.

#include <filesystem>
#include <functional>
#include <optional>
#include <string>

namespace troth {

/// What is left out comes from the url.
struct Credentials {
  std::optional<std::string> user{};
  std::optional<std::string> password{};
};

/// Is asked at each connect, and fails that by throwing. It may block. Several threads of Troth's may call it
/// at once, and one whose connect was given up may outlast the manager, so it must own all that it uses.
using CredentialSource = std::function<Credentials()>;

/// Reads the files anew at each call, without the line break at their end. An empty path is left out.
[[nodiscard]] CredentialSource credentials_from_files(std::filesystem::path password_file,
                                                      std::filesystem::path user_file = {});

}  // namespace troth
