# Run through build_native.py, which fetches the third-party code first and isolates the result.
cmake_minimum_required(VERSION 3.20)
project(pyfatrop_mu CXX)

set(PFM_VENDOR "" CACHE PATH "Where Fatrop, BLASFEO and MUMPS were unpacked; empty for no add-ons")
set(PFM_CASADI_HEADERS "" CACHE PATH "Has a folder of headers for each version of CasADi")
option(PFM_CHECKED "Build with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_SKIP_RPATH ON)
# Reading the headers would otherwise take half of the time.
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
# GCC inlines less in such a large unit.
add_compile_options($<$<CXX_COMPILER_ID:GNU>:--param=inline-unit-growth=100>)
get_filename_component(root "${CMAKE_CURRENT_SOURCE_DIR}/.." ABSOLUTE)
set(native "${root}/native")

# NDEBUG matches Fatrop's binary, whose inline functions we share.
add_compile_options(-Wall -Wextra -DNDEBUG -fno-math-errno -ffp-contract=fast -fopenmp-simd
  -fno-semantic-interposition)
# A newer compiler's new warning must not stop a user's build, so only CI makes warnings errors.
if(DEFINED ENV{PYFATROP_MU_WERROR})
  add_compile_options(-Werror)
endif()
# It stays outside the sanitizers, as the build loads it.
add_library(cpu MODULE "${native}/host/platform/cpu.cpp")
set_target_properties(cpu PROPERTIES OUTPUT_NAME pyfatrop_mu_cpu)

if(PFM_CHECKED)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(-g1 ${sanitizers})
  add_link_options(${sanitizers})
  set(for_solves -O1)
  set(for_set_up -O1)
else()
  set(for_solves -O3)
  set(for_set_up -O2)
endif()
set_source_files_properties("${native}/core/lu/pivoted_lu.cpp" PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON)  # it alone has narrow vectors
include_directories("${native}/core")
set(beyond_core "${native}/host" "${native}/addons")
find_package(Threads REQUIRED)
link_libraries(${CMAKE_DL_LIBS} Threads::Threads)

# An object library of the sources that match these patterns, and that no earlier part has taken.
function(add_part name options)
  list(TRANSFORM ARGN PREPEND "${native}/")
  file(GLOB sources CONFIGURE_DEPENDS ${ARGN})
  list(REMOVE_ITEM sources ${taken} "")
  set(taken ${taken} ${sources} PARENT_SCOPE)
  add_library(${name} OBJECT ${sources})
  target_compile_options(${name} PRIVATE ${options})
  if(NOT name MATCHES "^(recursion|loop|model)_")
    target_include_directories(${name} PRIVATE ${beyond_core})
  endif()
endfunction()

function(add_shared name folder file symbols)
  add_library(${name} MODULE)
  target_link_libraries(${name} PRIVATE ${ARGN})
  target_link_options(${name} PRIVATE "LINKER:--version-script=${root}/${symbols}/exports.map"
    "LINKER:--gc-sections")
  set_target_properties(${name} PROPERTIES OUTPUT_NAME ${file}
    LIBRARY_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}/${folder}")
endfunction()

# Set-up uses no vector instructions, so one build of it serves every CPU.
add_part(heap "${for_set_up}" host/heap/*.cpp)
add_part(symbolic "${for_set_up}" host/symbolic/*.cpp host/api/builder.cpp)
add_part(structure "${for_set_up}" host/structure/*.cpp host/engine/arrangement.cpp
  host/model/functions.cpp host/model/terms.cpp)

# Any other CPU interprets the kernels.
if(EXISTS "${native}/addons/emitter/${CMAKE_SYSTEM_PROCESSOR}.cpp")
  set(emitter addons/emitter/machine_code.cpp addons/emitter/${CMAKE_SYSTEM_PROCESSOR}.cpp)
  add_compile_definitions(PFM_HAS_EMITTER)
endif()

function(add_cpu_build cpu blasfeo)
  # The recursion's long loops are vectorised by hand; the rest are too short to gain from it.
  add_part(recursion_${cpu} "${for_solves};${ARGN};-fno-tree-vectorize" core/lu/*.cpp
    core/riccati/*.cpp)
  add_part(loop_${cpu} "${for_solves};${ARGN};-fno-exceptions" core/ipm/*.cpp)
  add_part(model_${cpu} "${for_solves};${ARGN}" core/nlp/*.cpp core/kkt/*.cpp
    core/evaluation/linear_map.cpp)
  add_part(kernels_${cpu} "${for_solves};${ARGN}" core/evaluation/*.cpp core/sensitivity/*.cpp
    core/control/*.cpp ${emitter})
  add_part(host_${cpu} "${for_set_up};${ARGN}" core/standalone/exported.cpp
    core/standalone/reader.cpp host/engine/*.cpp host/api/*.cpp host/model/*.cpp)
  add_shared(pyfatrop_mu_${cpu} ${cpu} pyfatrop_mu native
    heap symbolic structure recursion_${cpu} loop_${cpu} model_${cpu} kernels_${cpu} host_${cpu})

  # It has its own copy of the parts of the core that it uses, which have no global state.
  if(PFM_VENDOR)
    add_part(fatrop_${cpu} "${for_set_up};${ARGN}" ../patches/driver/*.cpp)
    add_part(replaced_${cpu} "${for_solves};${ARGN};-DPFM_NARROW_VECTORS" ../patches/replaced/*.cpp)
    foreach(part fatrop_${cpu} replaced_${cpu})
      target_include_directories(${part} PRIVATE "${root}/patches")
      target_include_directories(${part} SYSTEM PRIVATE "${PFM_VENDOR}/include")
    endforeach()
    add_shared(patch_${cpu} ${cpu} pyfatrop_mu_patch patches fatrop_${cpu} replaced_${cpu} heap
      recursion_${cpu} model_${cpu} "${PFM_VENDOR}/fatrop/libfatrop.so"
      "${PFM_VENDOR}/${blasfeo}/libblasfeo.so")
  endif()

  foreach(program test benchmark)
    add_executable(riccati_${program}_${cpu} EXCLUDE_FROM_ALL
      "${native}/tests/riccati_${program}.cpp")
    target_include_directories(riccati_${program}_${cpu} PRIVATE "${native}" ${beyond_core})
    target_compile_options(riccati_${program}_${cpu} PRIVATE ${for_set_up} ${ARGN})
    target_link_libraries(riccati_${program}_${cpu} PRIVATE recursion_${cpu} heap)
  endforeach()
endfunction()

add_compile_options(-ffunction-sections -fdata-sections)
add_cpu_build(portable blasfeo-generic)
if(CMAKE_SYSTEM_PROCESSOR STREQUAL x86_64)
  add_cpu_build(avx2 blasfeo-avx2 -mavx2 -mfma)
  add_cpu_build(avx512 blasfeo-avx2 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw
    -mprefer-vector-width=256)
endif()

if(PFM_VENDOR)
  add_part(sparse_solver "${for_set_up}" addons/mumps/*.cpp)
  target_include_directories(sparse_solver SYSTEM PRIVATE "${PFM_VENDOR}/include/mumps")
  add_shared(sparse mumps pyfatrop_mu_sparse native sparse_solver
    "${PFM_VENDOR}/mumps/libcoinmumps.so")
endif()

# CasADi's classes differ between releases, so each has its own plugin. It only passes data on.
file(GLOB releases CONFIGURE_DEPENDS RELATIVE "${PFM_CASADI_HEADERS}"
  "${PFM_CASADI_HEADERS}/*/definitions")
foreach(release IN LISTS releases)
  unset(taken)
  get_filename_component(version ${release} DIRECTORY)
  file(STRINGS "${PFM_CASADI_HEADERS}/${release}" definitions)
  add_part(plugin_part_${version} "${for_set_up};-fvisibility=hidden" addons/plugin/*.cpp)
  target_compile_definitions(plugin_part_${version} PRIVATE ${definitions})
  target_include_directories(plugin_part_${version} SYSTEM PRIVATE "${PFM_CASADI_HEADERS}/${version}")
  add_shared(plugin_${version} plugins/${version} pyfatrop_mu_plugin native plugin_part_${version})
endforeach()
