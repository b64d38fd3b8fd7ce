#include "resources/postgres/lexer.hpp"

#include <algorithm>

namespace troth::postgres {
namespace {

bool starts_word(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' || (c & 0x80) != 0;
}
bool continues_word(char c) { return starts_word(c) || (c >= '0' && c <= '9'); }

}  // namespace

Tokens Lexer::statement() {
  constexpr std::size_t usual_length = 32;
  Tokens tokens;
  tokens.reserve(usual_length);
  // The body of a function in standard SQL has semicolons, up to its END.
  int blocks = 0;
  while (!rest_.empty() && (rest_.front() != ';' || blocks > 0)) {
    if (skip_space()) continue;
    const Token& last = tokens.emplace_back(token());
    if (!tokens.front().is("CREATE")) continue;
    if (last.is("ATOMIC") || (blocks > 0 && last.is("CASE"))) ++blocks;
    if (blocks > 0 && last.is("END")) --blocks;
  }
  skip(1);
  return tokens;
}

void Lexer::skip(std::size_t count) { rest_.remove_prefix(std::min(count, rest_.size())); }

bool Lexer::skip_space() {
  if (rest_.starts_with("--")) {
    skip(rest_.find_first_of("\r\n"));
  } else if (rest_.starts_with("/*")) {
    for (int depth = 0; !rest_.empty();) {
      const int change = rest_.starts_with("/*") ? 1 : rest_.starts_with("*/") ? -1 : 0;
      skip(change == 0 ? 1 : 2);
      depth += change;
      if (depth == 0) break;
    }
  } else if (static_cast<unsigned char>(rest_.front()) <= ' ') {
    skip(1);
  } else {
    return false;
  }
  return true;
}

Token Lexer::token() {
  const std::string_view from = rest_;
  Token token{Token::Kind::string, {}};
  if (rest_.starts_with("E'") || rest_.starts_with("e'")) {
    skip(1);
    skip_quoted(true);
  } else if (starts_word(rest_.front())) {
    token.kind = Token::Kind::word;
    for (; !rest_.empty() && (continues_word(rest_.front()) || rest_.front() == '$'); skip(1)) {
      const char c = rest_.front();
      token.word += c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c;
    }
  } else if (rest_.front() == '\'' || rest_.front() == '"') {
    if (rest_.front() == '"') token.kind = Token::Kind::quoted_name;
    skip_quoted(false);
  } else if (rest_.front() != '$' || !skip_dollar_quoted()) {
    token.kind = Token::Kind::sign;
    skip(1);
  }
  token.text = from.substr(0, from.size() - rest_.size());
  return token;
}

void Lexer::skip_quoted(bool has_escapes) {
  const char mark = rest_.front();
  for (skip(1); !rest_.empty();) {
    const bool doubled = rest_.size() > 1 && rest_[0] == mark && rest_[1] == mark;
    if (!doubled && rest_.front() == mark) break;
    skip(doubled || (has_escapes && rest_.front() == '\\') ? 2 : 1);
  }
  skip(1);
}

bool Lexer::skip_dollar_quoted() {
  std::size_t end = 1;
  while (end < rest_.size() && (end == 1 ? starts_word(rest_[end]) : continues_word(rest_[end]))) ++end;
  if (end == rest_.size() || rest_[end] != '$') return false;
  const std::string_view tag = rest_.substr(0, end + 1);
  skip(rest_.find(tag, tag.size()));
  skip(tag.size());
  return true;
}

}  // namespace troth::postgres
