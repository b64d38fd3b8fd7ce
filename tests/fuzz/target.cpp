// tools/fuzz builds this once for each property.

#include "tests/fuzz/properties.hpp"

#include <cstdlib>

#ifndef PROPERTY
#define PROPERTY xid_text_is_canonical
#endif

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, std::size_t size) {
  if (!test::PROPERTY({bytes, size})) std::abort();
  return 0;
}
