#pragma once

#include <initializer_list>
#include <string_view>
#include <utility>

namespace gauntlet {

using Field = std::pair<std::string_view, std::string_view>;

/// Writes one line of JSON to standard output, with the time. Once it returns, the driver gets the line even
/// if this process is killed. Thread-safe.
void emit(std::string_view kind, std::initializer_list<Field> fields = {});

}  // namespace gauntlet
