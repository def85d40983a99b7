<?xml version="1.0" encoding="UTF-8"?>
<!-- The circadian oscillator of PER in Drosophila, written from the equations of Goldbeter 1995. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
<model id="circadian">
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies>
  <species id="M" compartment="cell" initialConcentration="0.1"/>
  <species id="P0" compartment="cell" initialConcentration="0.25"/>
  <species id="P1" compartment="cell" initialConcentration="0.25"/>
  <species id="P2" compartment="cell" initialConcentration="0.25"/>
  <species id="PN" compartment="cell" initialConcentration="0.25"/>
</listOfSpecies>
<listOfParameters>
  <parameter id="vs" value="0.76"/>
  <parameter id="vm" value="0.65"/>
  <parameter id="Km" value="0.5"/>
  <parameter id="ks" value="0.38"/>
  <parameter id="vd" value="0.95"/>
  <parameter id="k1" value="1.9"/>
  <parameter id="k2" value="1.3"/>
  <parameter id="KI" value="1"/>
  <parameter id="Kd" value="0.2"/>
  <parameter id="n" value="4"/>
  <parameter id="K" value="2"/>
  <parameter id="V1" value="3.2"/>
  <parameter id="V2" value="1.58"/>
  <parameter id="V3" value="5"/>
  <parameter id="V4" value="2.5"/>
</listOfParameters>
<listOfReactions>
  <reaction id="transcription" reversible="false">
    <listOfProducts><speciesReference species="M"/></listOfProducts>
    <listOfModifiers><modifierSpeciesReference species="PN"/></listOfModifiers>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>vs</ci><apply><power/><ci>KI</ci><ci>n</ci></apply></apply><apply><plus/><apply><power/><ci>KI</ci><ci>n</ci></apply><apply><power/><ci>PN</ci><ci>n</ci></apply></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="mRNA_decay" reversible="false">
    <listOfReactants><speciesReference species="M"/></listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>vm</ci><ci>M</ci></apply><apply><plus/><ci>Km</ci><ci>M</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="translation" reversible="false">
    <listOfProducts><speciesReference species="P0"/></listOfProducts>
    <listOfModifiers><modifierSpeciesReference species="M"/></listOfModifiers>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><times/><ci>ks</ci><ci>M</ci></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="first_kinase" reversible="false">
    <listOfReactants><speciesReference species="P0"/></listOfReactants>
    <listOfProducts><speciesReference species="P1"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>V1</ci><ci>P0</ci></apply><apply><plus/><ci>K</ci><ci>P0</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="first_phosphatase" reversible="false">
    <listOfReactants><speciesReference species="P1"/></listOfReactants>
    <listOfProducts><speciesReference species="P0"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>V2</ci><ci>P1</ci></apply><apply><plus/><ci>K</ci><ci>P1</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="second_kinase" reversible="false">
    <listOfReactants><speciesReference species="P1"/></listOfReactants>
    <listOfProducts><speciesReference species="P2"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>V3</ci><ci>P1</ci></apply><apply><plus/><ci>K</ci><ci>P1</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="second_phosphatase" reversible="false">
    <listOfReactants><speciesReference species="P2"/></listOfReactants>
    <listOfProducts><speciesReference species="P1"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>V4</ci><ci>P2</ci></apply><apply><plus/><ci>K</ci><ci>P2</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="protein_decay" reversible="false">
    <listOfReactants><speciesReference species="P2"/></listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><divide/><apply><times/><ci>vd</ci><ci>P2</ci></apply><apply><plus/><ci>Kd</ci><ci>P2</ci></apply></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="entry" reversible="false">
    <listOfReactants><speciesReference species="P2"/></listOfReactants>
    <listOfProducts><speciesReference species="PN"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><times/><ci>k1</ci><ci>P2</ci></apply>
    </math></kineticLaw>
  </reaction>
  <reaction id="exit" reversible="false">
    <listOfReactants><speciesReference species="PN"/></listOfReactants>
    <listOfProducts><speciesReference species="P2"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply><times/><ci>k2</ci><ci>PN</ci></apply>
    </math></kineticLaw>
  </reaction>
</listOfReactions>
</model>
</sbml>
