#include "resources/mariadb/binding.hpp"

#include "resources/sql/values/numbers.hpp"

#include <troth/text.hpp>

#include <algorithm>
#include <array>

namespace troth::mariadb {
namespace {

SqlRow::Names names_of(MYSQL_RES* result) {
  auto names = std::make_shared<std::vector<std::string>>();
  for (const MYSQL_FIELD& field : std::span{mysql_fetch_fields(result), mysql_num_fields(result)})
    names->emplace_back(field.name, field.name_length);
  return names;
}

struct Cell {
  std::array<char, 512> start;  // Holds the text of any number, which is cut short with no sign otherwise.
  unsigned long length;
  my_bool is_null;
};

using detail::parse_all;

void fetch_again(MYSQL_STMT* statement, unsigned column, enum_field_types type, void* buffer,
                 std::size_t size) {
  MYSQL_BIND bind{};
  bind.buffer_type = type;
  bind.buffer = buffer;
  bind.buffer_length = size;
  if (mysql_stmt_fetch_column(statement, &bind, column, 0) != 0)
    throw ResourceError{mysql_stmt_error(statement)};
}

/// Connector/C prints a FLOAT with six digits, and a DOUBLE with no more decimals than its column claims.
template <class Real>
std::string exact_text(MYSQL_STMT* statement, unsigned column, enum_field_types type, std::string printed) {
  Real number = 0;
  fetch_again(statement, column, type, &number, sizeof number);
  Real shown = 0;
  return parse_all(printed, shown) && shown == number ? std::move(printed) : Parameter{number}.data();
}

/// A BIT comes as its bytes, or from some expressions as decimal digits. MariaDB flags those, and MySQL does
/// not.
bool is_packed(const MYSQL_FIELD& field, const std::string& text, bool is_mysql) {
  if (!is_mysql) return (field.flags & BINARY_FLAG) == 0;
  if (field.org_name_length > 0 || text.find_first_not_of("0123456789") != std::string::npos) return true;
  const auto bits_of_first = static_cast<unsigned>((field.length + 7) % 8 + 1);
  if (text.size() != (field.length + 7) / 8 || static_cast<unsigned>(text[0]) >> bits_of_first != 0)
    return false;
  throw IllegalState{
      "MySQL does not say whether the BIT in column " + quote(field.name) +
      " comes as bytes or as digits, and this one may be either\nhint: add + 0 to the expression"};
}

SqlField field_of(MYSQL_STMT* statement, unsigned column, const MYSQL_FIELD& field, const Cell& cell,
                  bool is_in_utc, bool is_mysql) {
  if (cell.is_null != 0) return SqlField{std::nullopt};
  std::string text{cell.start.data(), std::min<std::size_t>(cell.length, cell.start.size())};
  if (cell.length > cell.start.size()) {
    text.resize(cell.length);
    fetch_again(statement, column, MYSQL_TYPE_STRING, text.data(), text.size());
  }
  if (field.type == MYSQL_TYPE_FLOAT)
    text = exact_text<float>(statement, column, field.type, std::move(text));
  if (field.type == MYSQL_TYPE_DOUBLE)
    text = exact_text<double>(statement, column, field.type, std::move(text));
  if (field.type == MYSQL_TYPE_BIT && is_packed(field, text, is_mysql))
    return SqlField{std::move(text), SqlField::Form::packed_bits};
  const bool has_a_zone = field.type == MYSQL_TYPE_TIMESTAMP && !is_in_utc;
  return SqlField{std::move(text), has_a_zone ? SqlField::Form::unknown_zone : SqlField::Form::plain};
}

bool fits_a_double(const std::string& text, double& real) {
  return parse_all(text, real) && (Parameter{real}.data() == text ||
                                   sql::Decimal::parse(Parameter{real}.data()) == sql::Decimal::parse(text));
}

}  // namespace

Binding::Binding(const std::vector<Parameter>& parameters, bool is_in_utc, bool is_mysql)
    : numbers_(parameters.size()), binds_(parameters.size()) {
  using Kind = Parameter::Kind;
  for (std::size_t i = 0; i < parameters.size(); ++i) {
    std::string_view text = parameters[i].data();
    switch (parameters[i].kind()) {
      case Kind::null: binds_[i].buffer_type = MYSQL_TYPE_NULL; break;
      case Kind::real:
      case Kind::boolean:
      case Kind::integer: bind_number(parameters[i], i, is_mysql ? 30 : 38); break;
      // As a MYSQL_TYPE_STRING it would make a column of type CHAR, which drops spaces at its end.
      case Kind::text: bind_text(text, MYSQL_TYPE_VAR_STRING, i); break;
      case Kind::bytes: bind_text(text, MYSQL_TYPE_LONG_BLOB, i); break;
      case Kind::instant:
      case Kind::calendar:
        if (text.ends_with(" BC") || text.find('-') != 4) refuse(i, "is outside the years 1 to 9999");
        // The server takes no offset, and reads a TIMESTAMP in the session's zone.
        if (parameters[i].kind() == Kind::instant && !is_in_utc) {
          refuse(
              i,
              "is a sys_time, and the session's time zone is not UTC\nhint: add time_zone=UTC to the url, or "
              "bind a std::chrono::local_time");
        }
        bind_text(text.substr(0, text.find('+')), MYSQL_TYPE_STRING, i);
        break;
      case Kind::duration:
        bind_duration(SqlField{parameters[i].data()}.as<std::chrono::microseconds>(), i);
        break;
      case Kind::array:
        refuse(i, "is a range, and the server has no arrays\nhint: bind each value by itself");
    }
  }
}

void Binding::refuse(std::size_t place, const std::string& why) {
  throw IllegalState{"parameter " + std::to_string(place + 1) + " " + why};
}

void Binding::bind_text(std::string_view text, enum_field_types type, std::size_t place) {
  binds_[place].buffer_type = type;
  binds_[place].buffer = const_cast<char*>(text.data());
  binds_[place].buffer_length = text.size();
}

void Binding::bind_duration(std::chrono::microseconds length, std::size_t place) {
  if (std::chrono::abs(length) >= std::chrono::hours{839})
    refuse(place, "is longer than the 838 hours that a TIME holds\nhint: bind its count");
  const std::chrono::hh_mm_ss parts{length};
  MYSQL_TIME& time = times_.emplace_back();
  time.neg = parts.is_negative() ? 1 : 0;
  time.day = static_cast<unsigned>(parts.hours().count() / 24);
  time.hour = static_cast<unsigned>(parts.hours().count() % 24);
  time.minute = static_cast<unsigned>(parts.minutes().count());
  time.second = static_cast<unsigned>(parts.seconds().count());
  time.second_part = static_cast<unsigned long>(parts.subseconds().count());
  time.time_type = MYSQL_TIMESTAMP_TIME;
  binds_[place].buffer_type = MYSQL_TYPE_TIME;
  binds_[place].buffer = &time;
}

void Binding::bind_number(const Parameter& parameter, std::size_t place, int most_decimals) {
  constexpr int most_digits = 65;
  const std::string& text = parameter.data();
  MYSQL_BIND& bind = binds_[place];
  Number& number = numbers_[place];
  bind.buffer = &number;
  if (parameter.kind() == Parameter::Kind::real) {
    bind.buffer_type = MYSQL_TYPE_DOUBLE;
    if (text.ends_with("inf") || text == "nan")
      refuse(place, "is " + text + ", which the server cannot hold");
    if (fits_a_double(text, number.real = 0)) return;
  } else {
    bind.buffer_type = MYSQL_TYPE_LONGLONG;
    if (parse_all(text, number.integer = 0)) return;
    // Only now, since the server's arithmetic fails where an unsigned operand would give a negative result.
    bind.is_unsigned = 1;
    if (parse_all(text, number.natural = 0)) return;
  }
  std::optional<std::string> decimal = sql::Decimal::parse(text).value().plain(most_digits, most_decimals);
  if (!decimal) refuse(place, "fits neither a DOUBLE nor a DECIMAL\nhint: round it to a double");
  bind_text(decimals_.emplace_back(std::move(*decimal)), MYSQL_TYPE_NEWDECIMAL, place);
}

char wire_type_of(const Parameter& parameter) {
  const std::string& text = parameter.data();
  if (double real = 0; parameter.kind() == Parameter::Kind::real)
    return fits_a_double(text, real) ? 'f' : 'd';
  if (parameter.kind() != Parameter::Kind::integer) return static_cast<char>(parameter.kind());
  if (long long integer = 0; parse_all(text, integer)) return 'i';
  unsigned long long natural = 0;
  return parse_all(text, natural) ? 'u' : 'd';
}

bool binds_an_instant(const Statement& statement) {
  return std::ranges::count(statement.parameters, Parameter::Kind::instant, &Parameter::kind) > 0;
}

std::vector<SqlRow> rows_of(MYSQL_STMT* statement, bool is_in_utc, bool is_mysql) {
  const std::unique_ptr<MYSQL_RES, void (*)(MYSQL_RES*)> metadata{mysql_stmt_result_metadata(statement),
                                                                  mysql_free_result};
  const SqlRow::Names names = names_of(metadata.get());
  std::vector<Cell> cells(names->size());
  std::vector<MYSQL_BIND> binds(names->size());
  for (std::size_t i = 0; i < cells.size(); ++i) {
    binds[i].buffer_type = MYSQL_TYPE_STRING;
    binds[i].buffer = cells[i].start.data();
    binds[i].buffer_length = cells[i].start.size();
    binds[i].length = &cells[i].length;
    binds[i].is_null = &cells[i].is_null;
  }
  if (mysql_stmt_bind_result(statement, binds.data()) != 0) throw ResourceError{mysql_stmt_error(statement)};

  std::vector<SqlRow> rows;
  for (int status = 0; (status = mysql_stmt_fetch(statement)) != MYSQL_NO_DATA;) {
    if (status != 0 && status != MYSQL_DATA_TRUNCATED) throw ResourceError{mysql_stmt_error(statement)};
    std::vector<SqlField> fields;
    fields.reserve(cells.size());
    for (unsigned i = 0; i < cells.size(); ++i)
      fields.push_back(field_of(statement, i, *mysql_fetch_field_direct(metadata.get(), i), cells[i],
                                is_in_utc, is_mysql));
    rows.emplace_back(names, std::move(fields));
  }
  mysql_stmt_free_result(statement);
  return rows;
}

std::vector<SqlRow> rows_of(MYSQL_RES* result) {
  const SqlRow::Names names = names_of(result);
  std::vector<SqlRow> rows;
  while (MYSQL_ROW row = mysql_fetch_row(result)) {
    const unsigned long* lengths = mysql_fetch_lengths(result);
    std::vector<SqlField> fields;
    for (std::size_t i = 0; i < names->size(); ++i)
      fields.emplace_back(row[i] == nullptr ? std::nullopt : std::optional{std::string{row[i], lengths[i]}});
    rows.emplace_back(names, std::move(fields));
  }
  return rows;
}

}  // namespace troth::mariadb
