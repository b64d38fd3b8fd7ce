#include "tools/troth/terminal.hpp"

#include "config/values.hpp"

#include <troth/text.hpp>

#include <unistd.h>

#include <algorithm>
#include <array>
#include <iostream>
#include <sstream>

namespace troth::command {
namespace {

constexpr std::size_t columns = 80;

bool starts_a_character(char byte) { return (static_cast<unsigned char>(byte) & 0xc0U) != 0x80; }
std::size_t width_of(std::string_view text) {
  return static_cast<std::size_t>(std::ranges::count_if(text, starts_a_character));
}

std::string fitted(std::string text, std::size_t width) {
  if (width_of(text) > width) {
    while (width_of(text) > width - 2) {
      while (!starts_a_character(text.back())) text.pop_back();
      text.pop_back();
    }
    text += "..";
  }
  return text.append(width - width_of(text), ' ');
}

bool is_terminal(int descriptor) {
  return ::isatty(descriptor) == 1 && config::process_environment("TERM") != "dumb";
}

}  // namespace

std::string paint(Colour colour, const std::string& text) {
  static const bool in_colour =
      is_terminal(STDOUT_FILENO) && config::process_environment("NO_COLOR").value_or("").empty();
  constexpr std::array codes{"", "\x1b[1m", "\x1b[31m", "\x1b[33m", "\x1b[32m"};
  return in_colour && colour != Colour::plain ? codes.at(static_cast<std::size_t>(colour)) + text + "\x1b[0m"
                                              : text;
}

std::string wrap(std::string_view text, std::size_t indent, std::size_t further_indent) {
  const detail::Hinted parts = detail::split_hint(text);
  std::istringstream words{printable(parts.cause)};
  std::string lines;
  std::string line(indent, ' ');
  bool is_empty = true;
  for (std::string word; std::getline(words, word, ' '); is_empty = false) {
    if (!is_empty && width_of(line) + 1 + width_of(word) > columns) {
      lines += std::exchange(line, std::string(indent + further_indent, ' ')) + '\n';
    } else if (!is_empty) {
      line += ' ';
    }
    line += word;
  }
  lines += line + '\n';
  return parts.hint.empty()
             ? lines
             : lines + wrap("hint: " + std::string{parts.hint}, indent == 0 ? 0 : indent + further_indent);
}

std::string Table::text(std::size_t elastic) const {
  constexpr std::size_t gap = 2;
  constexpr std::size_t narrowest = 8;
  constexpr std::size_t widest = 60;
  std::vector<std::size_t> widths(rows_.front().cells.size());
  std::size_t total = 0;
  for (std::size_t i = 0; i < widths.size(); ++i) {
    for (const Row& row : rows_) widths[i] = std::max(widths[i], std::min(width_of(row.cells[i]), widest));
    total += widths[i] + (i > 0 ? gap : 0);
  }
  if (total > columns && widths[elastic] > narrowest)
    widths[elastic] -= std::min(total - columns, widths[elastic] - narrowest);

  std::string text;
  for (const Row& row : rows_) {
    std::string line;
    for (std::size_t i = 0; i < widths.size(); ++i) {
      const bool is_too_long = i != elastic && width_of(row.cells[i]) > widths[i];
      line += (is_too_long ? row.cells[i] : fitted(row.cells[i], widths[i])) + std::string(gap, ' ');
    }
    line.erase(line.find_last_not_of(' ') + 1);
    text += paint(&row == rows_.data() ? Colour::bold : row.colour, line) + '\n' + row.below;
  }
  return text;
}

ProgressBar::~ProgressBar() {
  if (drawn_) std::cerr << '\r' << std::string(columns - 1, ' ') << '\r';
}

void ProgressBar::show(std::size_t done, std::size_t total) {
  constexpr std::size_t length = 40;
  if (!is_terminal(STDERR_FILENO)) return;
  const std::size_t filled = total == 0 ? 0 : std::min(done, total) * length / total;
  std::cerr << "\rRecovering [" + std::string(filled, '#') + std::string(length - filled, '.') + "] " +
                   std::to_string(done) + "/" + std::to_string(total);
  drawn_ = true;
}

bool confirmed(const std::string& question) {
  std::cerr << question << " [y/N] ";
  std::string answer;
  if (!std::getline(std::cin, answer) || ::isatty(STDIN_FILENO) != 1) std::cerr << '\n';
  answer = config::as_keyword(answer);
  return answer == "y" || answer == "yes";
}

}  // namespace troth::command
