#include <troth/text.hpp>

#include <fmt/core.h>

namespace troth {
namespace {

/// The length of the well-formed UTF-8 character at the start, or 0 if it is none, or a control.
std::size_t printable_length(std::string_view text) {
  const auto byte = [&](std::size_t i) { return i < text.size() ? static_cast<unsigned char>(text[i]) : 0U; };
  const unsigned lead = byte(0);
  if (lead < 0x80) return lead >= 0x20 && lead != 0x7f ? 1 : 0;
  if (lead < 0xc2 || lead > 0xf4) return 0;

  const std::size_t length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  unsigned point = lead & (0x7fU >> length);
  for (std::size_t i = 1; i < length; ++i) {
    if ((byte(i) & 0xc0U) != 0x80) return 0;
    point = point << 6U | (byte(i) & 0x3fU);
  }
  const unsigned least = length == 2 ? 0xa0 : length == 3 ? 0x800 : 0x10000;
  const bool surrogate = point >= 0xd800 && point <= 0xdfff;
  return point >= least && point <= 0x10ffff && !surrogate ? length : 0;
}

}  // namespace

std::string printable(std::string_view text) {
  std::string line;
  while (!text.empty()) {
    const std::size_t length = printable_length(text);
    if (length > 0) {
      line += text.substr(0, length);
    } else if (text.front() == '\n') {
      line += "\\n";
    } else {
      line += fmt::format("\\x{:02x}", static_cast<unsigned char>(text.front()));
    }
    text.remove_prefix(length > 0 ? length : 1);
  }
  return line;
}

std::string quote(std::string_view text) { return '"' + printable(text) + '"'; }

detail::Hinted detail::split_hint(std::string_view message) {
  constexpr std::string_view mark = "\nhint: ";
  const std::size_t at = message.find(mark);
  return {message.substr(0, at), at == std::string_view::npos ? "" : message.substr(at + mark.size())};
}

std::string describe(const std::exception_ptr& error) {
  if (!error) return "no error";
  try {
    std::rethrow_exception(error);
  } catch (const std::exception& exception) {
    std::string message = exception.what();
    message.erase(message.find_last_not_of(" \t\r\n") + 1);
    return message;
  } catch (...) {
    return "an exception that is not a std::exception";
  }
}

}  // namespace troth
