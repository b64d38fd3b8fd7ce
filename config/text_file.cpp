#include "config/text_file.hpp"

#include <troth/errors.hpp>

#include <cerrno>
#include <fstream>

namespace troth::config {
namespace {

constexpr std::size_t longest_file = std::size_t{1} << 20U;

void append_utf8(std::string& text, char32_t point) {
  const unsigned tail = point < 0x80 ? 0 : point < 0x800 ? 1 : point < 0x10000 ? 2 : 3;
  const unsigned lead = tail == 0 ? 0 : 0xff80U >> tail & 0xffU;
  text += static_cast<char>(lead | point >> (6 * tail));
  for (unsigned i = tail; i-- > 0;) text += static_cast<char>(0x80U | (point >> (6 * i) & 0x3fU));
}

/// What is not UTF-16 becomes what is not UTF-8, for the parser to refuse with its line.
std::string from_utf16(std::string_view bytes, bool big_endian) {
  const auto unit = [&](std::size_t at) -> char32_t {
    if (at + 1 >= bytes.size()) return 0xd800;
    return static_cast<char32_t>(static_cast<unsigned char>(bytes[at + (big_endian ? 0 : 1)])) << 8U |
           static_cast<unsigned char>(bytes[at + (big_endian ? 1 : 0)]);
  };
  std::string text;
  for (std::size_t at = 0; at < bytes.size(); at += 2) {
    char32_t point = unit(at);
    if (point >> 10U == 0x36 && unit(at + 2) >> 10U == 0x37) {
      at += 2;
      point = 0x10000 + ((point & 0x3ffU) << 10U | (unit(at) & 0x3ffU));
    }
    append_utf8(text, point);
  }
  return text;
}

}  // namespace

std::string read_text_file(const std::filesystem::path& file) {
  const auto refuse = [&](const std::string& why) {
    throw ConfigError{"cannot read the config file " + quote(file.native()) + ": " + why};
  };
  std::error_code ignored;
  if (std::filesystem::is_directory(file, ignored)) refuse("it is a folder\nhint: name the troth.toml in it");
  std::ifstream stream{file, std::ios::binary};
  if (!stream) refuse(std::generic_category().message(errno) + "\nhint: check the path");
  std::string text(longest_file + 1, '\0');
  text.resize(static_cast<std::size_t>(stream.read(text.data(), std::ssize(text)).gcount()));
  if (text.size() > longest_file)
    refuse("it is over the limit of 1 MiB\nhint: check that it is the right file");

  // With no byte-order mark, UTF-16 shows in its first character, which is ASCII.
  const bool big_endian =
      text.starts_with("\xfe\xff") || (text.size() > 1 && text[0] == '\0' && text[1] != '\0');
  const bool little_endian =
      text.starts_with("\xff\xfe") || (text.size() > 1 && text[0] != '\0' && text[1] == '\0');
  if (big_endian || little_endian) text = from_utf16(text, big_endian);
  while (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
  return text;
}

}  // namespace troth::config
