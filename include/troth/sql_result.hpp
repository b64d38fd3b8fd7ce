#pragma once

// What Database::Session gives for a statement.

#include <troth/errors.hpp>
#include <troth/sql_time.hpp>

#include <charconv>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace troth {

namespace detail {

template <class Value, template <class...> class Template>
inline constexpr bool is_one = false;
template <template <class...> class Template, class... Arguments>
inline constexpr bool is_one<Template<Arguments...>, Template> = true;

/// Whether the whole text is a number of that type.
template <class Number, class... Base>
[[nodiscard]] bool parse_all(std::string_view text, Number& number, Base... base) {
  const std::from_chars_result read =
      std::from_chars(text.data(), text.data() + text.size(), number, base...);
  return read.ec == std::errc{} && read.ptr == text.data() + text.size();
}

}  // namespace detail

/// One value. As a string, DECIMAL, dates, times and BIT come as the server sends them.
class SqlField {
 public:
  /// For adapters: what the text does not say about itself.
  enum class Form {
    plain,
    packed_bits,   ///< Bytes, the most significant first.
    spelled_bits,  ///< Ones and zeros.
    unknown_zone,  ///< An instant, as a local time with no offset.
    booleans,      ///< An array of t and f.
    byte_strings,  ///< An array whose elements are escaped as bytea.
    bit_strings,   ///< An array of spelled bits.
  };

  explicit SqlField(std::optional<std::string> value, Form form = Form::plain)
      : value_(std::move(value)), form_(form) {}

  [[nodiscard]] bool is_null() const noexcept { return !value_; }

  /// As a number, bool, enum, std::string, std::vector<std::byte>, std::chrono's sys_time, local_time,
  /// year_month_day or duration, a std::vector of one of those for a PostgreSQL array, or std::optional of
  /// any. A time with no zone counts as UTC for sys_time.
  ///
  /// Throws IllegalState if the value does not fit, or is NULL and the type is no optional. Only a fraction
  /// that is read as a floating-point type is rounded.
  template <class Value>
  [[nodiscard]] Value as() const {
    if constexpr (detail::is_one<Value, std::optional>) {
      return is_null() ? Value{} : Value{as<typename Value::value_type>()};
    } else if constexpr (std::same_as<Value, std::string>) {
      return text();
    } else if constexpr (std::same_as<Value, std::vector<std::byte>>) {
      const auto bytes = std::as_bytes(std::span{text()});
      return {bytes.begin(), bytes.end()};
    } else if constexpr (detail::is_one<Value, std::vector>) {
      Value values;
      for (const SqlField& element : elements()) values.push_back(element.as<typename Value::value_type>());
      return values;
    } else if constexpr (std::same_as<Value, bool>) {
      return as<long long>() != 0;
    } else if constexpr (std::is_enum_v<Value>) {
      return static_cast<Value>(as<std::underlying_type_t<Value>>());
    } else if constexpr (std::is_arithmetic_v<Value>) {
      return as_number<Value>();
    } else {
      return as_time<Value>();
    }
  }

 private:
  template <class Number>
  [[nodiscard]] Number as_number() const {
    Number number{};
    if constexpr (std::floating_point<Number>) {
      read_real(number);
    } else if (form_ != Form::plain || !detail::parse_all(text(), number)) {
      if (!detail::parse_all(whole_digits(), number)) refuse("a number of that type");
    }
    return number;
  }

  template <class Time>
  [[nodiscard]] Time as_time() const {
    using namespace std::chrono;
    if constexpr (std::same_as<Time, year_month_day>) {
      return Time{as_time<local_days>()};
    } else if constexpr (detail::is_one<Time, duration>) {
      return detail::exactly<Time>(length());
    } else {
      constexpr bool is_local = std::same_as<typename Time::clock, local_t>;
      static_assert(is_local || std::same_as<typename Time::clock, system_clock>);
      return Time{detail::exactly<typename Time::duration>(since_epoch(is_local))};
    }
  }

  [[nodiscard]] const std::string& text() const;
  /// Also of "1e+06" and "7.00". Empty if it is no whole number.
  [[nodiscard]] std::string whole_digits() const;
  void read_real(float& number) const;
  void read_real(double& number) const;
  void read_real(long double& number) const;
  [[nodiscard]] std::chrono::microseconds length() const;
  [[nodiscard]] std::chrono::microseconds since_epoch(bool is_local) const;
  [[nodiscard]] std::vector<SqlField> elements() const;
  [[noreturn]] static void refuse(const char* wanted);

  std::optional<std::string> value_;
  Form form_;
};

/// A column that the row does not have throws IllegalState.
class SqlRow {
 public:
  using Names = std::shared_ptr<const std::vector<std::string>>;
  SqlRow(Names names, std::vector<SqlField> fields) : names_(std::move(names)), fields_(std::move(fields)) {}

  [[nodiscard]] std::size_t size() const noexcept { return fields_.size(); }
  [[nodiscard]] const SqlField& operator[](std::size_t column) const;
  [[nodiscard]] const SqlField& operator[](std::string_view name) const;

 private:
  Names names_;
  std::vector<SqlField> fields_;
};

/// Owns its rows, and may outlive its transaction. Any number of threads may read it.
class SqlResult {
 public:
  SqlResult() = default;
  SqlResult(std::vector<SqlRow> rows, std::uint64_t affected_rows, std::uint64_t last_insert_id)
      : rows_(std::move(rows)), affected_rows_(affected_rows), last_insert_id_(last_insert_id) {}

  [[nodiscard]] std::size_t size() const noexcept { return rows_.size(); }
  [[nodiscard]] bool empty() const noexcept { return rows_.empty(); }
  [[nodiscard]] auto begin() const noexcept { return rows_.begin(); }
  [[nodiscard]] auto end() const noexcept { return rows_.end(); }
  /// Throws IllegalState if there is no such row.
  [[nodiscard]] const SqlRow& operator[](std::size_t row) const;

  /// For an UPDATE, the rows that matched, changed or not.
  [[nodiscard]] std::uint64_t affected_rows() const noexcept { return affected_rows_; }
  /// On MariaDB.
  [[nodiscard]] std::uint64_t last_insert_id() const noexcept { return last_insert_id_; }

 private:
  std::vector<SqlRow> rows_;
  std::uint64_t affected_rows_ = 0;
  std::uint64_t last_insert_id_ = 0;
};

}  // namespace troth
