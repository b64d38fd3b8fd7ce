#pragma once

// The parameters of SQL statements, for every SQL adapter. They are bound, never pasted into the text.

#include <troth/errors.hpp>
#include <troth/sql_time.hpp>

#include <array>
#include <charconv>
#include <chrono>
#include <concepts>
#include <cstddef>
#include <optional>
#include <ranges>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace troth {

class Parameter;

namespace detail {

/// Text, and a type that says itself how it is bound, are no arrays. Nor is what may be meant as bytes.
template <class Range, class Element = std::remove_cvref_t<std::ranges::range_value_t<const Range>>>
concept ArrayLike =
    !std::same_as<Element, Range> && !std::same_as<Element, char> && !std::same_as<Element, unsigned char> &&
    !std::same_as<Element, std::byte> && !requires(const Range& range) {
  range.operator Parameter();
}
&&std::convertible_to<Element, Parameter>;

}  // namespace detail

/// One value. Numbers, bool, enums, text, bytes, std::chrono's times, dates and durations, a range of those,
/// and std::optional of any convert to it. To bind a type of your own, give it an
/// `operator troth::Parameter() const`. A value that would not arrive as it is throws IllegalState.
class Parameter {
 public:
  enum class Kind {
    null,
    text,
    integer,
    real,
    boolean,
    bytes,
    instant,   ///< Such as "2030-01-01 09:00:00.25+00".
    calendar,  ///< A date, or a date and a time, with no zone. Before the year 1, these two end in " BC".
    duration,  ///< Such as "-26:00:00.25".
    array,     ///< As PostgreSQL writes one.
  };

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
    } else if constexpr (std::floating_point<Number>) {
      kind_ = Kind::real;
      data_ = text_of(number);
    } else {
      kind_ = Kind::integer;
      std::array<char, 64> digits{};
      data_.assign(digits.data(), std::to_chars(digits.data(), digits.data() + digits.size(), number).ptr);
    }
  }

  /// As its number.
  template <class Enum>
  requires std::is_enum_v<Enum> Parameter(Enum value)
      : Parameter(+static_cast<std::underlying_type_t<Enum>>(value)) {}

  // The servers keep microseconds. Round what is finer, as with std::chrono::floor.
  template <class Unit>
  Parameter(std::chrono::sys_time<Unit> time)
      : Parameter(Kind::instant, detail::exactly<std::chrono::microseconds>(time.time_since_epoch())) {}
  template <class Unit>
  Parameter(std::chrono::local_time<Unit> time)
      : Parameter(Kind::calendar, detail::exactly<std::chrono::microseconds>(time.time_since_epoch())) {}
  template <std::same_as<std::chrono::year_month_day> Date>
  Parameter(Date date) : kind_(Kind::calendar), data_(text_of(date)) {}
  template <class Count, class Period>
  Parameter(std::chrono::duration<Count, Period> length)
      : Parameter(Kind::duration, detail::exactly<std::chrono::microseconds>(length)) {
    static_assert(!std::same_as<Period, std::chrono::months::period> &&
                      !std::same_as<Period, std::chrono::years::period>,
                  "months and years differ in length: bind their count");
  }
  template <class Unit>
  Parameter(std::chrono::hh_mm_ss<Unit> time) : Parameter(time.to_duration()) {}

  /// A PostgreSQL array, as for `WHERE id = ANY ($1)`.
  template <std::ranges::input_range Range>
  requires detail::ArrayLike<Range> Parameter(const Range& values) : kind_(Kind::array), data_("{}") {
    for (const std::ranges::range_value_t<const Range>& value : values) append(value);
  }

  template <class Value>
  Parameter(const std::optional<Value>& value) : Parameter(value ? Parameter(*value) : Parameter(nullptr)) {}
  // NOLINTEND(google-explicit-constructor)

  [[nodiscard]] Kind kind() const { return kind_; }
  /// The bytes, or else the value as text. A bool is "1" or "0".
  [[nodiscard]] const std::string& data() const { return data_; }

 private:
  Parameter(Kind kind, std::chrono::microseconds time);
  [[nodiscard]] static std::string text_of(float number);
  [[nodiscard]] static std::string text_of(double number);
  [[nodiscard]] static std::string text_of(long double number);
  [[nodiscard]] static std::string text_of(std::chrono::year_month_day date);
  void append(const Parameter& element);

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
