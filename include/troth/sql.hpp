#pragma once

// The parameters of SQL statements, for every SQL adapter. They are bound, never pasted into the text.

#include <troth/errors.hpp>

#include <array>
#include <charconv>
#include <concepts>
#include <cstddef>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace troth {

/// One value. Numbers, bool, text, bytes and std::optional of those convert to it. To bind a type of
/// your own, give it an `operator troth::Parameter() const`.
class Parameter {
 public:
  enum class Kind { null, text, integer, real, boolean, bytes };

  // NOLINTBEGIN(google-explicit-constructor)
  Parameter(std::nullptr_t) {}
  Parameter(std::nullopt_t) {}
  Parameter(std::string text) : kind_(Kind::text), data_(std::move(text)) {}
  Parameter(std::string_view text) : kind_(Kind::text), data_(text) {}
  Parameter(const char* text)
      : kind_(text == nullptr ? Kind::null : Kind::text), data_(text == nullptr ? "" : text) {}
  Parameter(std::span<const std::byte> bytes)
      : kind_(Kind::bytes), data_(reinterpret_cast<const char*>(bytes.data()), bytes.size()) {}
  Parameter(const std::vector<std::byte>& bytes) : Parameter(std::span{bytes}) {}

  template <class Number>
  requires std::is_arithmetic_v<Number> Parameter(Number number) {
    static_assert(!std::same_as<Number, char>, "bind a character as a string, or as an int");
    if constexpr (std::same_as<Number, bool>) {
      kind_ = Kind::boolean;
      data_.push_back(number ? '1' : '0');
    } else {
      kind_ = std::integral<Number> ? Kind::integer : Kind::real;
      std::array<char, 64> digits{};
      data_.assign(digits.data(), std::to_chars(digits.data(), digits.data() + digits.size(), number).ptr);
    }
  }

  template <class Value>
  Parameter(const std::optional<Value>& value) : Parameter(value ? Parameter(*value) : Parameter(nullptr)) {}
  // NOLINTEND(google-explicit-constructor)

  [[nodiscard]] Kind kind() const { return kind_; }
  /// The bytes, or else the value as text. A bool is "1" or "0".
  [[nodiscard]] const std::string& data() const { return data_; }

 private:
  Kind kind_ = Kind::null;
  std::string data_;
};

/// How many rows a deferred statement must change.
enum class Rows : std::size_t {};

/// It changed another number.
class UnexpectedRows : public Error {
 public:
  using Error::Error;
};

/// One SQL statement and its parameters.
struct Statement {
  template <std::convertible_to<Parameter>... Values>
  explicit Statement(std::string text, Values&&... values) : sql(std::move(text)) {
    parameters.reserve(sizeof...(values));
    (parameters.push_back(std::forward<Values>(values)), ...);
  }

  std::string sql;
  std::vector<Parameter> parameters;
};

}  // namespace troth
