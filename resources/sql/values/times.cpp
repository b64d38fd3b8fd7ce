// Dates, times and durations as text, in both directions.

#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

namespace troth {
namespace {

using namespace std::chrono;

std::string padded(std::uint64_t number, std::size_t width) {
  const std::string digits = std::to_string(number);
  return std::string(width - std::min(width, digits.size()), '0') + digits;
}

/// The hours may pass 24.
std::string clock_text(microseconds length) {
  constexpr std::uint64_t million = 1'000'000;
  const auto bits = static_cast<std::uint64_t>(length.count());
  const std::uint64_t size = length.count() < 0 ? 0 - bits : bits;
  const std::uint64_t whole = size / million;
  return (length.count() < 0 ? "-" : "") + padded(whole / 3600, 2) + ":" + padded(whole / 60 % 60, 2) + ":" +
         padded(whole % 60, 2) + (size % million == 0 ? "" : "." + padded(size % million, 6));
}

/// The year before 1 is 0 in std::chrono, and 1 BC in SQL.
std::string date_text(year_month_day date, const std::string& time) {
  const int number = static_cast<int>(date.year());
  return padded(static_cast<std::uint64_t>(number > 0 ? number : 1 - number), 4) + "-" +
         padded(static_cast<unsigned>(date.month()), 2) + "-" + padded(static_cast<unsigned>(date.day()), 2) +
         time + (number > 0 ? "" : " BC");
}

/// Reads the ISO forms that the servers print. After a flaw it gives zeros, and `is_done` fails.
class Reader {
 public:
  explicit Reader(std::string_view text) : rest_(text) {}

  [[nodiscard]] bool is_done() const { return is_well_ && rest_.empty(); }
  [[nodiscard]] bool at_a_clock() const { return rest_.find(':') < rest_.find(' ', 1); }

  bool takes(std::string_view wanted) {
    const bool is_there = rest_.starts_with(wanted);
    if (is_there) rest_.remove_prefix(wanted.size());
    return is_there;
  }
  void expect(std::string_view wanted) { require(takes(wanted)); }
  void require(bool holds) { is_well_ = is_well_ && holds; }

  int sign() {
    if (takes("-")) return -1;
    takes("+");
    return 1;
  }

  /// `digits` gets how many there were.
  std::int64_t number(std::int64_t most, std::size_t* digits = nullptr) {
    std::uint64_t value = 0;
    const std::from_chars_result read = std::from_chars(rest_.data(), rest_.data() + rest_.size(), value);
    require(read.ec == std::errc{} && value <= static_cast<std::uint64_t>(most));
    const auto length = static_cast<std::size_t>(read.ptr - rest_.data());
    if (digits != nullptr) *digits = length;
    rest_.remove_prefix(length);
    return is_well_ ? static_cast<std::int64_t>(value) : 0;
  }

  /// An offset may lack the minutes and the seconds.
  microseconds clock() {
    constexpr std::int64_t most_hours = 1'000'000'000;
    microseconds length = hours{number(most_hours)};
    if (takes(":")) length += minutes{number(59)};
    if (takes(":")) length += seconds{number(59)};
    if (!takes(".")) return length;
    std::size_t digits = 0;
    std::int64_t fraction = number(999'999, &digits);
    require(digits <= 6);
    for (; digits < 6; ++digits) fraction *= 10;
    return length + microseconds{fraction};
  }

 private:
  std::string_view rest_;
  bool is_well_ = true;
};

}  // namespace

void detail::refuse_time(bool is_out_of_range) {
  throw IllegalState{is_out_of_range
                         ? "the time is out of the range of that type\nhint: use a coarser unit, or NULL"
                         : "the time is finer than the unit that is to hold it\nhint: the servers keep "
                           "microseconds. Round it with std::chrono::floor, or read it in a finer unit"};
}

Parameter::Parameter(Kind kind, microseconds time) : kind_(kind) {
  if (kind == Kind::duration) {
    data_ = clock_text(time);
    return;
  }
  const local_time<microseconds> moment{time};
  if (moment < local_days{year::min() / 1 / 1} || moment >= local_days{year::max() / 12 / 31})
    detail::refuse_time(true);
  const local_days date = floor<days>(moment);
  data_ =
      date_text(year_month_day{date}, " " + clock_text(moment - date) + (kind == Kind::instant ? "+00" : ""));
}

std::string Parameter::text_of(year_month_day date) {
  if (!date.ok()) throw IllegalState{"there is no such date as " + date_text(date, "")};
  return date_text(date, "");
}

microseconds SqlField::length() const {
  constexpr std::int64_t most_days = 50'000'000;
  Reader reader{text()};
  microseconds total{};
  if (!reader.at_a_clock()) {
    const int sign = reader.sign();
    total = days{sign * reader.number(most_days)};
    reader.expect(" day");
    reader.takes("s");
    if (reader.is_done()) return total;
    reader.expect(" ");
  }
  reader.require(reader.at_a_clock());
  const int sign = reader.sign();
  total += sign * reader.clock();
  if (!reader.is_done()) refuse("a time, or an interval of days and hours in the default IntervalStyle");
  return total;
}

microseconds SqlField::since_epoch(bool is_local) const {
  if (form_ == Form::unknown_zone && !is_local) {
    throw IllegalState{
        "the value is a TIMESTAMP in the session's time zone, which is not UTC\nhint: add time_zone=UTC to "
        "the url, or read it as a std::chrono::local_time"};
  }
  Reader reader{text()};
  std::size_t digits = 0;
  const auto years = static_cast<int>(reader.number(static_cast<int>(year::max()), &digits));
  reader.require(digits >= 4);
  reader.expect("-");
  const month of_year{static_cast<unsigned>(reader.number(12))};
  reader.expect("-");
  const day of_month{static_cast<unsigned>(reader.number(31))};
  microseconds time{};
  if (reader.at_a_clock()) {
    reader.expect(" ");
    time = reader.clock();
    const int sign = reader.takes("+") ? 1 : reader.takes("-") ? -1 : 0;
    const microseconds offset = sign == 0 ? microseconds{} : sign * reader.clock();
    if (!is_local) time -= offset;
  }
  const year_month_day date{year{reader.takes(" BC") ? 1 - years : years}, of_year, of_month};
  if (!reader.is_done() || !date.ok()) refuse("a finite date or time in the ISO DateStyle");
  return sys_days{date}.time_since_epoch() + time;
}

}  // namespace troth
