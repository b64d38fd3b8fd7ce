#include "coordinator/scopes/ancestry.hpp"

#include <cxxabi.h>

#include <cstdlib>
#include <memory>
#include <span>

namespace troth::detail {

// C++ has no way to list a type's bases. The Itanium ABI, which g++ and clang follow, does.
std::vector<Ancestor> ancestry(const std::type_info& type) {
  std::vector<Ancestor> found{{&type, 0}};
  for (std::size_t i = 0; i < found.size(); ++i) {
    const Ancestor heir = found[i];
    if (const auto* single = dynamic_cast<const abi::__si_class_type_info*>(heir.type)) {
      found.push_back({single->__base_type, heir.distance + 1});
    } else if (const auto* several = dynamic_cast<const abi::__vmi_class_type_info*>(heir.type)) {
      for (const auto& base : std::span{&several->__base_info[0], several->__base_count}) {
        found.push_back({base.__base_type, heir.distance + 1});
      }
    }
  }
  return found;
}

std::string type_name(const std::type_info& type) {
  const std::unique_ptr<char, void (*)(void*)> name{
      abi::__cxa_demangle(type.name(), nullptr, nullptr, nullptr), std::free};
  return name ? name.get() : type.name();
}

}  // namespace troth::detail
