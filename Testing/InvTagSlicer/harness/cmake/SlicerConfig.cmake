# Stands in for a Slicer build tree, with the commands that the extension uses.
# Each takes the arguments of its namesake in Slicer 5.10 and 5.12, and puts files where that one does.
set(Slicer_QTSCRIPTEDMODULES_LIB_DIR lib/qt-scripted-modules)
set(Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR ${Slicer_QTSCRIPTEDMODULES_LIB_DIR})
file(TOUCH "${CMAKE_BINARY_DIR}/nothing.cmake")
foreach(name IN ITEMS USE_FILE EXTENSION_GENERATE_CONFIG EXTENSION_CPACK)
  set(Slicer_${name} "${CMAKE_BINARY_DIR}/nothing.cmake")
endforeach()
set(BUILD_TESTING ON)
enable_testing()

function(ctkMacroCompilePythonScript)
  cmake_parse_arguments(arg NO_INSTALL_SUBDIR "TARGET_NAME;SOURCE_DIR;DESTINATION_DIR;INSTALL_DIR" "SCRIPTS;RESOURCES" ${ARGN})
  if(arg_UNPARSED_ARGUMENTS OR NOT arg_NO_INSTALL_SUBDIR)
    message(FATAL_ERROR "This stand-in does not know: ${ARGN}")
  endif()
  foreach(name IN LISTS arg_SCRIPTS arg_RESOURCES)
    configure_file("${arg_SOURCE_DIR}/${name}" "${arg_DESTINATION_DIR}/${name}" COPYONLY)
  endforeach()
  install(DIRECTORY "${arg_DESTINATION_DIR}/" DESTINATION "${arg_INSTALL_DIR}")
endfunction()

function(slicerMacroBuildScriptedModule)
  cmake_parse_arguments(arg WITH_GENERIC_TESTS NAME "SCRIPTS;RESOURCES" ${ARGN})
  ctkMacroCompilePythonScript(${arg_UNPARSED_ARGUMENTS}
    TARGET_NAME ${arg_NAME}
    SOURCE_DIR "${CMAKE_CURRENT_SOURCE_DIR}"
    SCRIPTS ${arg_SCRIPTS}
    RESOURCES ${arg_RESOURCES}
    DESTINATION_DIR "${CMAKE_BINARY_DIR}/${Slicer_QTSCRIPTEDMODULES_LIB_DIR}"
    INSTALL_DIR "${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}"
    NO_INSTALL_SUBDIR
    )
endfunction()

function(slicer_add_python_unittest keyword script)
  if(NOT keyword STREQUAL "SCRIPT" OR NOT EXISTS "${CMAKE_CURRENT_SOURCE_DIR}/${script}")
    message(FATAL_ERROR "There is no such test: ${ARGV}")
  endif()
  cmake_path(GET script STEM name)
  add_test(NAME py_${name} COMMAND Slicer)
endfunction()
