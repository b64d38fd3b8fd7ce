#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace troth::command {

enum class Colour { plain, bold, red, yellow, green };

/// In colour only if standard output is a terminal, and NO_COLOR is not set.
[[nodiscard]] std::string paint(Colour colour, const std::string& text);

/// Printable lines of at most 80 columns, unless a word is longer. Only "\nhint: " starts a line by itself.
[[nodiscard]] std::string wrap(std::string_view text, std::size_t indent, std::size_t further_indent = 2);

/// Cells are printable. The first row is the heading.
class Table {
 public:
  struct Row {
    std::vector<std::string> cells;
    std::string below{};  ///< Whole lines.
    Colour colour = Colour::plain;
  };

  void add(Row row) { rows_.push_back(std::move(row)); }
  /// The column `elastic` is cut to keep the table within 80 columns.
  [[nodiscard]] std::string text(std::size_t elastic) const;

 private:
  std::vector<Row> rows_;
};

/// Draws on standard error if that is a terminal, and wipes itself when it is destroyed.
class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  void show(std::size_t done, std::size_t total);

 private:
  bool drawn_ = false;
};

/// Asks on standard error, and reads the answer from standard input. Anything but yes is no.
[[nodiscard]] bool confirmed(const std::string& question);

}  // namespace troth::command
