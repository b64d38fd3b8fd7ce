// PostgreSQL's arrays as text, in both directions.

#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

namespace troth {
namespace {

constexpr std::string_view hex_digits = "0123456789abcdef";

/// In either form of bytea_output.
std::string unescaped_bytes(std::string_view text) {
  std::string bytes;
  const auto take = [&](std::size_t digits, int base) {
    unsigned char byte = 0;
    const std::string_view number = text.substr(0, digits);
    std::from_chars(number.data(), number.data() + number.size(), byte, base);
    bytes += static_cast<char>(byte);
    text.remove_prefix(number.size());
  };
  if (text.starts_with("\\x")) {
    for (text.remove_prefix(2); !text.empty();) take(2, 16);
  }
  while (!text.empty()) {
    const bool is_escaped = text.size() > 1 && text.front() == '\\';
    text.remove_prefix(is_escaped ? 1 : 0);
    if (is_escaped && text.front() != '\\') {
      take(3, 8);
    } else {
      bytes += text.front();
      text.remove_prefix(1);
    }
  }
  return bytes;
}

/// Up to the comma that ends the first element, or all.
std::size_t length_of_element(std::string_view text) {
  int depth = 0;
  bool is_quoted = false;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '\\') {
      ++i;
    } else if (text[i] == '"') {
      is_quoted = !is_quoted;
    } else if (!is_quoted) {
      if (text[i] == ',' && depth == 0) return i;
      depth += text[i] == '{' ? 1 : text[i] == '}' ? -1 : 0;
    }
  }
  return text.size();
}

SqlField element_from(std::string_view item, SqlField::Form form) {
  using Form = SqlField::Form;
  if (item == "NULL") return SqlField{std::nullopt};
  if (item.starts_with('{')) return SqlField{std::string{item}, form};
  std::string text;
  for (std::size_t i = 0; i < item.size(); ++i) {
    if (item[i] == '"') continue;
    if (item[i] == '\\' && i + 1 < item.size()) ++i;
    text += item[i];
  }
  if (form == Form::booleans) return SqlField{text == "t" ? "1" : "0"};
  if (form == Form::byte_strings) return SqlField{unescaped_bytes(text)};
  return SqlField{std::move(text), form == Form::bit_strings ? Form::spelled_bits : Form::plain};
}

}  // namespace

void Parameter::append(const Parameter& element) {
  data_.pop_back();
  if (data_.size() > 1) data_ += ',';
  if (element.kind_ == Kind::null) {
    data_ += "NULL";
  } else if (element.kind_ == Kind::array) {
    data_ += element.data_;
  } else if (element.kind_ == Kind::bytes) {
    data_ += R"("\\x)";
    for (const char each : element.data_) {
      const auto byte = static_cast<unsigned char>(each);
      data_.append({hex_digits[byte >> 4U], hex_digits[byte & 15U]});
    }
    data_ += '"';
  } else {
    data_ += '"';
    for (const char each : element.data_) {
      if (each == '"' || each == '\\') data_ += '\\';
      data_ += each;
    }
    data_ += '"';
  }
  data_ += '}';
}

std::vector<SqlField> SqlField::elements() const {
  std::string_view rest = text();
  if (!rest.starts_with('{') || !rest.ends_with('}')) refuse("an array whose first index is 1");
  std::vector<SqlField> items;
  for (rest = rest.substr(1, rest.size() - 2); !rest.empty();) {
    const std::size_t length = length_of_element(rest);
    items.push_back(element_from(rest.substr(0, length), form_));
    rest.remove_prefix(std::min(length + 1, rest.size()));
  }
  return items;
}

}  // namespace troth
