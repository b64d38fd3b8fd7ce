#include <troth/credentials.hpp>
#include <troth/errors.hpp>

#include <cerrno>
#include <memory>
#include <system_error>

namespace troth {
namespace {

std::optional<std::string> secret_in(const std::filesystem::path& file) {
  constexpr std::size_t longest = 65'536;
  if (file.empty()) return std::nullopt;
  const auto refuse = [&](const std::string& why) {
    throw ConfigError{"the file " + quote(file.native()) + " " + why +
                      "\nhint: it must hold the user or the password alone, and be readable"};
  };
  const auto close = [](std::FILE* open) { static_cast<void>(std::fclose(open)); };
  const std::unique_ptr<std::FILE, decltype(close)> stream{std::fopen(file.c_str(), "re")};
  std::string text(longest + 1, '\0');
  if (stream) text.resize(std::fread(text.data(), 1, text.size(), stream.get()));
  if (!stream || std::ferror(stream.get()) != 0)
    refuse("cannot be read: " + std::generic_category().message(errno));
  if (text.size() > longest) refuse("is longer than 64 KiB");
  text.erase(text.find_last_not_of("\r\n") + 1);
  return text;
}

}  // namespace

CredentialSource credentials_from_files(std::filesystem::path password_file,
                                        std::filesystem::path user_file) {
  return [password = std::move(password_file), user = std::move(user_file)] {
    return Credentials{secret_in(user), secret_in(password)};
  };
}

}  // namespace troth
