#include "config/values.hpp"

#include <troth/errors.hpp>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdlib>
#include <map>
#include <numeric>

namespace troth::config {
namespace {

bool is_name(std::string_view name) {
  return !name.empty() && std::ranges::all_of(name, [](char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_';
  });
}

std::size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), std::size_t{0});
  for (const char c : a) {
    std::size_t diagonal = row[0]++;
    for (std::size_t j = 1; j < row.size(); ++j) {
      diagonal =
          std::exchange(row[j], std::min({row[j] + 1, row[j - 1] + 1, diagonal + (c == b[j - 1] ? 0 : 1)}));
    }
  }
  return row.back();
}

}  // namespace

std::optional<std::string> process_environment(const std::string& name) {
  const char* value = std::getenv(name.c_str());  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr ? std::optional<std::string>{value} : std::nullopt;
}

std::string expand(std::string_view text, const Environment& environment) {
  std::string result;
  for (std::size_t start = text.find("${"); start != std::string_view::npos; start = text.find("${")) {
    result += text.substr(0, start);
    const bool escaped = start > 0 && text[start - 1] == '$';
    text.remove_prefix(start + 2);
    if (escaped) {
      result += '{';
      continue;
    }
    const std::size_t end = text.find('}');
    const std::string_view inside = text.substr(0, end);
    const std::string name{inside.substr(0, inside.find(':'))};
    if (end == std::string_view::npos || !is_name(name) || inside.find("${") != std::string_view::npos) {
      throw ConfigError{
          "has a malformed placeholder\nhint: write ${NAME} or ${NAME:default}, and $${ for a plain ${"};
    }
    std::optional<std::string> value = environment(name);
    if (!value && name.size() < inside.size()) value = inside.substr(name.size() + 1);
    if (!value) {
      throw ConfigError{"needs the environment variable " + name +
                        ", which is not set\nhint: set it, or write ${" + name + ":default}"};
    }
    result += *value;
    text.remove_prefix(end + 1);
  }
  return result.append(text);
}

std::optional<std::uint64_t> parse_count(std::string_view text) {
  text = trimmed(text);
  std::uint64_t count = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), count);
  if (error != std::errc{} || end != text.data() + text.size()) return std::nullopt;
  return count;
}

std::optional<Duration> parse_duration(std::string_view text) {
  static const std::map<std::string, double> units{{"ms", 1},    {"s", 1e3},   {"sec", 1e3}, {"m", 6e4},
                                                   {"min", 6e4}, {"h", 3.6e6}, {"d", 8.64e7}};
  constexpr double longest = 1e15;
  text = trimmed(text);
  double number = 0;
  const auto [end, error] =
      std::from_chars(text.data(), text.data() + text.size(), number, std::chars_format::fixed);
  if (error != std::errc{}) return std::nullopt;
  const auto unit = units.find(as_keyword(text.substr(static_cast<std::size_t>(end - text.data()))));
  if (unit == units.end() || !(std::abs(number * unit->second) < longest)) return std::nullopt;
  return Duration{std::llround(number * unit->second)};
}

std::optional<std::string> nearest(std::string_view word, const std::vector<std::string>& choices) {
  constexpr std::size_t longest_word = 64;
  const std::string keyword = as_keyword(word.substr(0, longest_word));
  std::optional<std::string> best;
  std::size_t least = keyword.size() < 3 ? 2 : 3;
  for (const std::string& choice : choices) {
    const bool is_part = std::min(keyword.size(), choice.size()) > 3 &&
                         (keyword.starts_with(choice) || choice.starts_with(keyword));
    const std::size_t distance =
        std::min<std::size_t>(edit_distance(keyword, choice), is_part ? 2 : SIZE_MAX);
    if (distance >= least) continue;
    least = distance;
    best = choice;
  }
  return best;
}

std::string hint_from(std::string_view word, const std::vector<std::string>& choices) {
  if (const auto choice = nearest(word, choices)) return "hint: did you mean " + quote(*choice) + "?";
  std::string all;
  for (const std::string& choice : choices) all += (all.empty() ? "" : ", ") + printable(choice);
  return "hint: the choices are " + all;
}

}  // namespace troth::config
