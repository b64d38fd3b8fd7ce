#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace troth::postgres {

struct Token {
  enum class Kind { word, quoted_name, string, sign };

  /// For a word in upper case, or a sign.
  [[nodiscard]] bool is(std::string_view wanted) const {
    return kind == Kind::word ? word == wanted : kind == Kind::sign && text == wanted;
  }
  [[nodiscard]] bool is_a_name() const { return kind == Kind::word || kind == Kind::quoted_name; }

  Kind kind;
  std::string_view text;  ///< As it was written. A sign is any other single character.
  std::string word{};     ///< In upper case.
};

using Tokens = std::vector<Token>;

/// Splits SQL into statements, and passes over spaces and comments. The text outlives the tokens.
class Lexer {
 public:
  explicit Lexer(std::string_view sql) : rest_(sql) {}

  [[nodiscard]] bool at_end() const { return rest_.empty(); }
  Tokens statement();

 private:
  void skip(std::size_t count);
  bool skip_space();
  Token token();
  void skip_quoted(bool has_escapes);
  bool skip_dollar_quoted();

  std::string_view rest_;
};

}  // namespace troth::postgres
