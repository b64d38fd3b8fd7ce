#include <troth/text.hpp>

#include "base/utf8.hpp"

#include <fmt/core.h>

namespace troth {
namespace {

/// The length of the well-formed UTF-8 character at the start, or 0 if it is none, or a control.
std::size_t printable_length(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text.front());
  const std::size_t length = detail::utf8_length(text);
  const bool is_a_control = lead < 0x20 || lead == 0x7f ||
                            (lead == 0xc2 && length == 2 && static_cast<unsigned char>(text[1]) < 0xa0);
  return is_a_control ? 0 : length;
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
